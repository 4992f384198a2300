"""Every weight in one array: the methods dense, compact and binary."""
