"""The network as arrays, and the ways to make one."""
