"""File → schedule. A schedule sets the load on someone's service, so a doubt is an error that names the way out."""
