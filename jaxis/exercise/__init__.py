"""Exercise rules: what they see, how they are learnt from a pilot, and how a path follows one."""
