"""Tables, archives, saved policies and studies, in and out."""
