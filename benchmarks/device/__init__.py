"""What a GPU would be asked to do, and a check on a real one."""
