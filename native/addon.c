#include "addon.h"

NAPI_MODULE_INIT() {
  static const napi_property_descriptor methods[] = {
      EXPORT("mount", js_mount),
      EXPORT("close", js_close),
      EXPORT("defer", js_defer),
      EXPORT("resume", js_resume),
      EXPORT("replyStatus", js_reply_status),
      EXPORT("replyEntry", js_reply_entry),
      EXPORT("replyAttributes", js_reply_attributes),
      EXPORT("replyOpen", js_reply_open),
      EXPORT("replyCreate", js_reply_create),
      EXPORT("replyData", js_reply_data),
      EXPORT("replyWritten", js_reply_written),
      EXPORT("replySize", js_reply_size),
      EXPORT("replyOffset", js_reply_offset),
      EXPORT("replyUsage", js_reply_usage),
      EXPORT("addEntry", js_add_entry),
      EXPORT("replyEntries", js_reply_entries),
      EXPORT("invalidate", js_invalidate),
      EXPORT("invalidateRange", js_invalidate_range),
      EXPORT("expireAllNames", js_expire_all_names),
      EXPORT("announce", js_announce),
      EXPORT("nextBoundary", js_next_boundary),
      EXPORT("hashChunks", js_hash_chunks),
      EXPORT("hashPiece", js_hash_piece),
      EXPORT("makeGcmKey", js_make_gcm_key),
      EXPORT("sealGcm", js_seal_gcm),
      EXPORT("openGcm", js_open_gcm),
      EXPORT("startFetching", js_start_fetching),
      EXPORT("stopFetching", js_stop_fetching),
      EXPORT("submitFetches", js_submit_fetches),
      EXPORT("awaitFetch", js_await_fetch),
  };
  napi_define_properties(env, exports, sizeof methods / sizeof *methods, methods);
  export_field_loops(env, exports);
  export_file_calls(env, exports);
  return exports;
}
