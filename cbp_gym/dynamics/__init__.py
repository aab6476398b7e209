"""The one compiled step, and the batch of episodes that it advances."""
