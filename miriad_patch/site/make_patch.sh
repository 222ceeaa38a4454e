#!/bin/sh
# Prints a patch that adds the given files to MIRIAD as src/csdiclean, and builds that directory.
# It has no context lines, so it holds none of MIRIAD's and does not depend on its version.
set -eu

printf '%s\n' '--- a/src/CMakeLists.txt' '+++ b/src/CMakeLists.txt' '@@ -1,0 +2 @@' \
    '+add_subdirectory(csdiclean)'
for file; do
    printf -- '--- /dev/null\n+++ b/src/csdiclean/%s\n@@ -0,0 +1,%d @@\n' \
        "${file##*/}" "$(($(wc -l < "$file")))"
    sed 's/^/+/' "$file"
done
