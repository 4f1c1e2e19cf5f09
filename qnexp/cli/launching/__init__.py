"""Carries out a sweep's jobs: in this process, on all cores, or on a cluster."""
