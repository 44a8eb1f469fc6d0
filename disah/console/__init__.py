"""The web pages that a member serves to its own staff. They decide nothing themselves."""
