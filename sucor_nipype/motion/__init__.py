"""Where the head is: in a scan against its field map, and from volume to volume."""
