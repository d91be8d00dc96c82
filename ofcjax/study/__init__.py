"""A study: from its configuration and files to a closed loop, events and members."""
