"""`xpdiff paper`: the experiment of Mehmood and Ochs."""
