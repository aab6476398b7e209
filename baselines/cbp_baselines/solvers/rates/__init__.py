"""What a rate does and which rate is best: closed forms for a held rate, and the best rates at a price of wear."""
