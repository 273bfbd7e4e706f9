"""Numbers, dates, labels and names as people write them. Nothing here knows of files, or imports torch."""
