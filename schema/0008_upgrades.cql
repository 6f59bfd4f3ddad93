-- Swaps are serial only within a datacenter, so all instances must use the same one. `migrate` records it.
ALTER TABLE store_info ADD IF NOT EXISTS datacenter text;
