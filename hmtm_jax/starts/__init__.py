"""Starting points: point fits of one regime to any segment, and the search for dates among them."""
