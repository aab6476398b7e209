"""One engine for every problem whose states are in `Tables`: its optima, and the value of any memoryless policy.

Time is cut into the problem's intervals. Where a jump begins a new step, each interval is cut into `cells`, whose
edges are its nodes, numbered up from 0 at the interval's end. Under periodic inspection there are no cells.

A step begins in one of `cells + 1` columns: at the nodes from 1 up, after a jump, or last at the decision time,
where the switches are read. A policy has shape (intervals, states, columns), with the first interval first. Values
and occupancies have one more entry in front, for node 0: the moment before the interval ends.
"""
