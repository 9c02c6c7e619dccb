"""What a least-squares problem needs beyond a square one."""
