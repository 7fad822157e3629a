"""The benchmark: spartucker beside a yardstick and its peers. See `__main__` for its use."""
