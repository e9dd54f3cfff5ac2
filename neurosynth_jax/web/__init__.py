"""The web player: its static files, the site that holds them, and a local server."""
