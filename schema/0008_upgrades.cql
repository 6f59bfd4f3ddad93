-- An instance refuses a store whose `version` is above its own. So `migrate` notes its progress in `migrated`, and
-- older instances can still start. `migrate --finish` raises `version`.
ALTER TABLE store_info ADD IF NOT EXISTS migrated int;

-- Swaps are serial only within a datacenter, so all instances must use the same one. `migrate` records it.
ALTER TABLE store_info ADD IF NOT EXISTS datacenter text;

-- The latest format that a running instance can read. Releases 1.0 and 1.1 leave it null.
ALTER TABLE member ADD IF NOT EXISTS format bigint;
