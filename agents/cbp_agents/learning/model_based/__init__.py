"""The model-based learner: probe the env, fit a plant to the probes, and fit a value network to its HJB equation.

It is given the form of the model:

- which entries of an observation are the levels, the base rates and the time left, and that actions map linearly
  to rates;
- a shock raises one machine's level by one, at an intensity that is the base rate times a convex curve of the rate;
- revenue is a function of the total rate, and in a fleet a concave one;
- each machine pays a maintenance cost that rises with its level, and a failed machine is off.

Every number comes from observations, rewards and infos. Only `learner.py`, which makes the envs, sees a `Problem`.
A rate here is always a share of the largest rate.
"""
