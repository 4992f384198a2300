"""The sizes of strings when each layer pairs the sites at random."""
