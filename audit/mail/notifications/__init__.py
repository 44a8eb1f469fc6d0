"""Telling a member's own staff that something needs them: by e-mail, or by a command."""
