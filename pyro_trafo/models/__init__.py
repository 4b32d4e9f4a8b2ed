"""The objects that users hold. They delegate to the layers below; saving and loading are here too."""
