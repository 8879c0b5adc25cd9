"""What joins the layers: inputs, pairing with a template or model, and workers."""
