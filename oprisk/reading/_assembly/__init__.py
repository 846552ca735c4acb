"""The losses summed into steps, and the warnings about them."""
