"""Reinforcement learning: the environment, the policies and their training."""
