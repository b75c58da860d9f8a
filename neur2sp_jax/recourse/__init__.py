"""What a decision truly costs, from solving its recourse problems.

`evaluation` is the way in. It sends batches of pairs through `workers` to an `oracle`, which is the
extension point. `integer` solves recourse MIPs, and `cuts` gives the L-shaped method its cuts.
"""
