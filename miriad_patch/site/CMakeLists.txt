# csdiclean, built inside MIRIAD's source tree.
find_package(OpenMP REQUIRED COMPONENTS Fortran)
find_library(FFTW3F_LIB fftw3f REQUIRED)

# MIRIAD's options make local variables static, which threads would then share.
set_property(DIRECTORY PROPERTY COMPILE_OPTIONS "")

file(GLOB CSDICLEAN_SOURCES *.f90 *.F90)
add_executable(csdiclean ${CSDICLEAN_SOURCES})
target_compile_options(csdiclean PRIVATE -O3 -fcx-limited-range -fno-backtrace)
target_link_libraries(csdiclean PRIVATE mir OpenMP::OpenMP_Fortran ${FFTW3F_LIB})

set(CSDICLEAN_HELP ${CMAKE_CURRENT_SOURCE_DIR}/csdiclean_help.for)
add_custom_command(
  OUTPUT csdiclean.doc
  COMMAND doc -f ${CSDICLEAN_HELP} > csdiclean.doc
  DEPENDS doc ${CSDICLEAN_HELP}
)
add_custom_target(csdiclean_help ALL DEPENDS csdiclean.doc)

install(TARGETS csdiclean RUNTIME DESTINATION bin)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/csdiclean.doc DESTINATION doc)
