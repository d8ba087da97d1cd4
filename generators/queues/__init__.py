"""Queues that share a server or a stream of jobs."""
