"""From a body's bytes to fields, and from results to bytes. No sockets."""
