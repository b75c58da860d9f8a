"""The HTML report on a work directory, which `page.write_report` writes.

`record` stores a command's solution and tells which stored records are still true, and `analysis`
studies the decision within a time limit. The other modules lay out what those two found.
"""
