"""What the demos share: flags, output, the fine reference and meshes."""
