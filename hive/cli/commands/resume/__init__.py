"""`--resume`: finding an earlier, equal job, and taking its finished items into a new one."""
