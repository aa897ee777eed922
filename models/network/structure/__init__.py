"""From the parts that a user names to the places, skills and paths that the engines follow."""
