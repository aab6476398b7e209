"""Call a policy of any form, check that it fits the env, and find out whether it has memory or noise."""
