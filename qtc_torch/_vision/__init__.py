"""Motion, patches, pyramids and shots: what methods and finders know about pictures."""
