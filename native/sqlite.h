/*
 * The addon uses the SQLite of better-sqlite3, which hands over its functions when it loads the addon as an
 * extension. A second copy of SQLite in one process would drop the first one's file locks.
 */
#pragma once

#include <sqlite3ext.h>
#include <stdbool.h>

/* SQLite's functions. NULL until the addon has been loaded as an extension. */
extern const sqlite3_api_routines *sqlite3_api;
