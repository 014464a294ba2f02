"""Runs that outgrow memory or a job: states that go to files, and checkpoints to go on from."""
