"""From a user's `System` to checked tables, and the `Problem` that holds them."""
