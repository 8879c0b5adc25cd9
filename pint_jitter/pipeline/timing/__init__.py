"""From archives to TOAs: one archive, many archives, and the cache."""
