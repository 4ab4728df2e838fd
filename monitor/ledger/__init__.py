"""Each unit's past: records become blocks, blocks become periods, and healthy periods make its normal."""
