"""Monte Carlo scores: control variates, importance sampling, and the estimate with its standard error."""
