# Turns the comments of a MIRIAD source file into a help page.
/^c=/  { print "%N " $2; sub(/^c= [a-z]* - /, ""); print "%D " $0; next }
/^c&/  { print "%P " substr($0, 4); next }
/^c:/  { print "%: " substr($0, 4); next }
/^c\+/ { print "%B"; next }
/^c@/  { print "%A " $2; next }
/^c--/ { exit }
       { print " " substr($0, 2) }
