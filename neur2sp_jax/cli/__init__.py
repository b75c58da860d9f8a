"""The `neur2sp` command: absl flags in, text or JSON out.

`main`, `catalogue`, `flags` and `spelling` give help without loading numpy. `running` then calls a
function in `commands`, which reads its flags through `inputs` and returns an `Outcome`.
Only this package knows flags: a message from any other names the Python argument.
"""
