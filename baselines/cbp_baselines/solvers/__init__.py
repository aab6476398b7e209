"""The optimal value and rates of one machine, all found through the price of wear."""
