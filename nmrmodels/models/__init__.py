"""The documented models, each an ordinary ``pm.Model``."""
