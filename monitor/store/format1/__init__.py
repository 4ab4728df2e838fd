"""What release 0.1 stored, and how it becomes format 2. The schemas in this folder never change."""
