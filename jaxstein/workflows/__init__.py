"""What a call or a command does from end to end."""
