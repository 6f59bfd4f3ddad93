from activity_service.ledger.tables import ledger_table, lock_table

USER = ledger_table("user_profile", "id")
EMAIL_LOCK = lock_table("email_lock", "email")

TABLES = (USER, EMAIL_LOCK)
