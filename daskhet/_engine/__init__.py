"""Task graphs over the blocks of the data, and the schedulers that run them."""
