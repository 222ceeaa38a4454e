# make             the task csdiclean, and its help page csdiclean.doc
# make install     put them where MIRIAD's shell finds them
# make patch       csdiclean.patch, which adds the task to MIRIAD's source tree
#
# BUILD=dir        build there, not here
# LIBMIR=file      link this libmir. The default is the one in $MIRLIB or $MIR/lib, if there is
#                  one. Otherwise, or with LIBMIR=casacore, it is casacore's copy.
# BINDIR=, DOCDIR= where to install. The defaults are those of the MIRIAD in the environment, or
#                  else, as with PREFIX=dir, dir/bin and dir/doc under ~/miriad.

BUILD ?= .
FFLAGS ?= -O3
ifeq ($(origin FC),default)
  FC := gfortran
endif

LIBMIR ?= $(firstword $(wildcard $(foreach dir,$(MIRLIB) $(MIR:%=%/lib),\
            $(dir)/libmir.a $(dir)/libmir.so $(dir)/libmir.dylib)) casacore)
ifeq ($(LIBMIR),casacore)
  MIRIAD_LIBS := -lcasa_mirlib
  DEFINES := -DHAVE_KEYA_LEN
else
  ifeq ($(wildcard $(LIBMIR)),)
    $(error LIBMIR=$(LIBMIR) does not exist)
  endif
  MIRIAD_LIBS := $(abspath $(LIBMIR)) -Wl,-rpath,$(dir $(abspath $(LIBMIR)))
  DEFINES := $(shell nm $(LIBMIR) 2> /dev/null | grep -q 'T _*keya_len_c' && echo -DHAVE_KEYA_LEN)
endif

ifeq ($(origin PREFIX),undefined)
  PREFIX := $(or $(MIR),$(HOME)/miriad)
  BINDIR ?= $(or $(MIRBIN),$(PREFIX)/bin)
  DOCDIR ?= $(or $(firstword $(subst :, ,$(MIRPDOC))),$(PREFIX)/doc)
else
  BINDIR ?= $(PREFIX)/bin
  DOCDIR ?= $(PREFIX)/doc
endif

OBJ := $(BUILD)/obj
SOURCES := $(sort $(wildcard src/*.f90 src/*.F90))
OBJECTS := $(patsubst src/%,$(OBJ)/%.o,$(basename $(SOURCES)))
COMPILE := $(FC) -std=f2018 -Wall -Wextra -fopenmp -fcx-limited-range -fno-backtrace -J$(OBJ) \
           $(DEFINES) $(FFLAGS)
LIBS := $(LDFLAGS) $(MIRIAD_LIBS) -lfftw3f

.PHONY: all install patch clean always
.DELETE_ON_ERROR:

all: $(BUILD)/csdiclean $(BUILD)/csdiclean.doc

$(BUILD)/csdiclean: $(OBJECTS)
	$(COMPILE) -o $@ $^ $(LIBS)

$(OBJ)/%.o: src/%.f90 $(OBJ)/flags
	$(COMPILE) -c -o $@ $<

$(OBJ)/%.o: src/%.F90 $(OBJ)/flags
	$(COMPILE) -c -o $@ $<

# Changes only when the compiler, its flags or the libraries do.
$(OBJ)/flags: always
	@mkdir -p $(OBJ)
	@echo '$(COMPILE) $(LIBS)' | cmp -s - $@ || echo '$(COMPILE) $(LIBS)' > $@

# Each module is in the file of its name, so a file's use statements are its dependencies.
uses = $(shell sed -n 's|^ *use \([a-z_]*\).*|$(OBJ)/\1.o|p' $(1))
$(foreach source,$(SOURCES),\
  $(eval $(OBJ)/$(notdir $(basename $(source))).o: $(filter $(OBJECTS),$(call uses,$(source)))))

# What MIRIAD's doc program makes of the page, for those who do not have it.
$(BUILD)/csdiclean.doc: csdiclean_help.for help.awk
	@mkdir -p $(BUILD)
	awk -f help.awk $< > $@

install: all
	mkdir -p "$(DESTDIR)$(BINDIR)" "$(DESTDIR)$(DOCDIR)"
	install -m 755 $(BUILD)/csdiclean "$(DESTDIR)$(BINDIR)"
	install -m 644 $(BUILD)/csdiclean.doc "$(DESTDIR)$(DOCDIR)"

patch: $(BUILD)/csdiclean.patch

$(BUILD)/csdiclean.patch: site/make_patch.sh site/CMakeLists.txt csdiclean_help.for $(SOURCES)
	@mkdir -p $(BUILD)
	sh $^ > $@

clean:
	rm -rf $(OBJ) $(BUILD)/csdiclean $(BUILD)/csdiclean.doc $(BUILD)/csdiclean.patch
