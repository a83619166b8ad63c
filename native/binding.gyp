{
  "targets": [
    {
      "target_name": "flexfs",
      "sources": ["addon.c", "session.c", "requests.c", "replies.c", "notify.c", "announce.c", "chunk.c", "fetch.c", "field.c", "files.c", "gcm.c", "piece.c", "sha256.c", "wal-writes.c"],
      "include_dirs": ["<!(node -p \"path.dirname(require.resolve('better-sqlite3/package.json'))\")/deps/sqlite3"],
      "defines": ["NAPI_VERSION=8", "FUSE_USE_VERSION=35", "_FILE_OFFSET_BITS=64", "_GNU_SOURCE"],
      # Node from conda-forge keeps uv.h in include, and not in include/node.
      "cflags": ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-Wno-unused-parameter", "-idirafter<(node_root_dir)/include", "<!@(pkg-config --cflags fuse3)"],
      "libraries": ["<!@(pkg-config --libs fuse3)"]
    }
  ]
}
