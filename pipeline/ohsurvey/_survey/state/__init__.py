"""What a run keeps on disk, and what that says has been done."""
