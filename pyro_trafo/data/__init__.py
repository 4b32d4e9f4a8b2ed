"""The user's data: reading columns from any container, checking them, and turning them into tensors."""
