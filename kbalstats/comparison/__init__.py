"""One effect by several methods: `compare`."""
