"""From a problem to a surrogate: draw samples, label them, train, and measure the decisions.

A `Recipe` holds the settings, and a `Job` what every step shares. `rounds` is the one loop, in
which a `Strategy` chooses the samples and the networks. `provenance` guards the work directory.
"""
