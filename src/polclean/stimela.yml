# Generated from src/polclean/settings/ by `python docs/generate.py`. Do not edit.
cabs:
  polclean:
    info: 'Complex CLEAN: rotation-invariant deconvolution of linear polarisation.'
    command: python -m polclean.cab
    policies:
      key_value: true
      repeat: ','
      replace:
        _: '-'
    management:
      wranglers:
        '^polclean outputs: (.*)':
        - PARSE_JSON_OUTPUT_DICT
        - SUPPRESS
        '^Warning: ':
        - SEVERITY:WARNING
        '^polclean: error: ':
        - ERROR
    inputs:
      data_column:
        dtype: str
        info: 'The column of a measurement set that is imaged. Default: CORRECTED_DATA if it exists, else
          DATA.'
      field:
        dtype: Union[str, int, List[str], List[int]]
        info: 'The field''s name, or its number as polclean info lists it. For a mosaic: several with
          commas, a range such as 3-9, or all. Default: the only one.'
      centre:
        dtype: Union[str, int, List[str], List[int]]
        info: 'The image''s centre, in the frame of the data: 10:00:30,-30:15:00 or 150.125deg,-30.25deg.
          Default: the phase centre, or the mean of the pointings.'
      spw:
        dtype: Union[str, int, List[str], List[int]]
        info: 'Spectral windows or IFs, counted from 0, such as 0,4-7. Default: all.'
      channels:
        dtype: Union[str, int, List[str], List[int]]
        info: 'The channels to take, counted from 0, such as 0-3,8 or, for every tenth, 0-99:10. The products
          hold only these. With vis, they are those of each window. Default: all.'
      uv_range:
        dtype: Union[str, int, List[str], List[int]]
        info: 'MIN,MAX of the projected baselines, such as 100m,5km or 2klambda,1Mlambda. Either may be
          left empty. Default: all.'
      size:
        dtype: Union[str, int, List[str], List[int]]
        info: 'The image''s size in pixels: 256, or WIDTH,HEIGHT. Default: from the data.'
      cell:
        dtype: str
        info: 'A pixel''s width, with its unit, such as 0.05arcsec or 0.04mas. Default: a fifth of the
          finest fringe.'
      weighting:
        dtype: str
        info: 'How visibilities are weighted, as WSClean defines it. Default: briggs.'
        choices:
        - natural
        - uniform
        - briggs
      robust:
        dtype: float
        info: 'Briggs''s robustness: -2 is nearly uniform, and 2 nearly natural. Default: 0.5.'
      uv_taper:
        dtype: str
        info: 'Weight long baselines down, as smoothing with a Gaussian of this FWHM would: 20arcsec.'
      reweight:
        dtype: bool
        info: 'Take weight from samples, antennas, baselines, scans and channels that are far from the
          model. The input is not changed. Default: True.'
        policies:
          key_value: false
          explicit_false: --no-reweight
      channels_out:
        dtype: int
        info: 'Planes across the band. They share the channels equally, but span no wide gap. Default:
          one, with the spectra modelled if the band is wide.'
      algorithm:
        dtype: str
        info: 'sdi and hogbom are exactly the paper''s. auto chooses an algorithm and its parameters from
          the PSF and the data, and records its choice. Default: auto.'
        choices:
        - auto
        - sdi
        - hogbom
        - clark
        - multiscale
      mode:
        dtype: str
        info: 'complex cleans P = Q + iU as one image. separate is standard CLEAN, on Q and on U. Default:
          complex.'
        choices:
        - complex
        - separate
      gain:
        dtype: float
        info: "Loop gain \u03B3. Default: 0.1; multiscale and auto have their own."
      clip:
        dtype: float
        info: "Clip level \u03B1 of sdi and multiscale, as a fraction of the peak. Default: 0.9; multiscale\
          \ and auto have their own."
      taper:
        dtype: bool
        info: "Make the clip a ramp from \u03B1 to the peak, not a step. Default: off for sdi, on for\
          \ multiscale."
        policies:
          key_value: false
          explicit_false: --no-taper
      scales:
        dtype: List[float]
        info: 'FWHM of multiscale''s Gaussian components, separated by commas. 0 is a point. In pixels.
          Default: chosen from the beam.'
      refit:
        dtype: bool
        info: 'Fit all of multiscale''s components together, as auto does. Without it, each cycle adds
          some at one scale. Default: on, unless niter is below 50.'
        policies:
          key_value: false
          explicit_false: --no-refit
      threshold:
        dtype: Union[float, str]
        info: 'Stop at this residual |P|: Jy, or with a unit (0.2mJy, 35uJy/beam).'
      nsigma:
        dtype: float
        info: "Stop at this many \u03C3 of Q or U. With a threshold too, the larger applies. Default:\
          \ 4, if no threshold is given."
      deep_nsigma:
        dtype: float
        info: "Then go on to this many \u03C3, inside the mask of what was found. Default: off."
      niter:
        dtype: int
        info: 'Most components (hogbom, clark) or cycles (sdi, multiscale) per plane. 0 only restores.
          Default: high enough not to bind.'
      edge_guard:
        dtype: bool
        info: 'With a PSF under twice the image''s size, pass over pixels that could be the sidelobes
          of components too far away for the PSF to subtract them. Default: True.'
        policies:
          key_value: false
          explicit_false: --no-edge-guard
      noise:
        dtype: Union[float, str]
        info: "\u03C3 of Q or U, where it is known. Default: estimated from the residual as it falls."
      local_noise:
        dtype: bool
        info: "Estimate \u03C3(x,y) from the residual around each pixel."
        policies:
          key_value: false
          explicit_false: --no-local-noise
      noise_model:
        dtype: str
        info: "covariance makes the threshold depend on a component's angle in the Q-U plane, \u03BE(\u03B8\
          ). Default: isotropic."
        choices:
        - isotropic
        - covariance
      noise_covariance:
        dtype: List[float]
        info: "var(Q),var(U),cov(Q,U) for the covariance noise model. In Jy\xB2/beam\xB2. Default: estimated\
          \ from the residual."
      join_channels:
        dtype: bool
        info: "Search the noise-weighted \u03A3|P|\xB2 of all channels, and take amplitudes per channel."
        policies:
          key_value: false
          explicit_false: --no-join-channels
      faraday:
        dtype: bool
        info: 'Fit spectra, down to the noise of the whole band: Faraday depths for P, and smooth ones
          for I and V. Default: only for a wide band from vis, with no channels_out.'
        policies:
          key_value: false
          explicit_false: --no-faraday
      faraday_range:
        dtype: List[float]
        info: "MIN,MAX of the Faraday depths that are searched. In rad/m\xB2. Default: all that a cube's\
          \ channels hold; up to \xB11000 for a wide band in one plane."
      input_is_residual:
        dtype: bool
        info: The start model has already been subtracted from the input, as after a major cycle.
        policies:
          key_value: false
          explicit_false: --no-input-is-residual
      threads:
        dtype: int
        info: 'Threads per plane. Default: all allowed cores.'
      image:
        dtype: str
        info: The prefix of tclean's or WSClean's products, or one image with Q and U planes.
      q:
        dtype: URI
        info: A dirty Stokes Q image or cube.
      u:
        dtype: URI
        info: A dirty Stokes U image or cube.
      i:
        dtype: URI
        info: A dirty Stokes I image, beside q and u.
      v:
        dtype: URI
        info: A dirty Stokes V image, beside q and u.
      psf:
        dtype: URI
        info: 'The point spread function (dirty beam): one plane, one per channel, or the prefix of WSClean''s
          or tclean''s. Default: found by the prefix.'
      stokes:
        dtype: str
        info: 'What to clean. I and V get the same algorithm, as real images. Default: QU.'
        choices:
        - QU
        - IQU
        - QUV
        - IQUV
      mask:
        dtype: str
        info: 'Where components may go: a 1/0 image, or a CRTF or DS9 region file or string. Default:
          the whole image.'
      start_model:
        dtype: Union[str, int, List[str], List[int]]
        info: 'A model in Jy/pixel to go on from: one image with Q and U planes, two as Q,U, or an earlier
          run''s out. It is subtracted from the input, unless input_is_residual is set.'
      noise_map:
        dtype: URI
        info: "An image of \u03C3(x,y) in Jy/beam. Default: uniform, or a MIRIAD mosaic's own."
      pb:
        dtype: URI
        info: A primary beam image. Where it is blank or 0 there are no data.
      normalisation:
        dtype: str
        info: 'How the input relates to pb. flat-sky: it was divided by pb, which is then part of the
          response. flat-noise: it was not (tclean''s default), so pb only bounds the search. Default:
          as the noise shows.'
        choices:
        - flat-sky
        - flat-noise
      pb_limit:
        dtype: float
        info: Search and correct only where the primary beam is above this. With 0, a model of the beam
          corrects down to 0.1.
      out:
        dtype: str
        info: The prefix of the products.
        required: true
      format:
        dtype: str
        info: 'The format of the products. Default: as the input.'
        choices:
        - casa
        - fits
        - miriad
      restoration:
        dtype: bool
        info: 'Write the restored images: image, poli and pola. Default: True.'
        policies:
          key_value: false
          explicit_false: --no-restoration
      restoring_beam:
        dtype: Union[str, int, List[str], List[int]]
        info: 'native (each plane''s own), common (the smallest that holds every channel''s, outliers
          left out), or BMAJ,BMIN,BPA with units, such as 8arcsec,5arcsec,30deg. Default: native.'
      fit_beam:
        dtype: bool
        info: Fit each plane's own beam to its PSF, whatever the header says.
        policies:
          key_value: false
          explicit_false: --no-fit-beam
      wsclean_names:
        dtype: bool
        info: Also write the models under the names that wsclean -predict -name OUT reads.
        policies:
          key_value: false
          explicit_false: --no-wsclean-names
      maps:
        dtype: Union[str, int, List[str], List[int]]
        info: 'More products, separated by commas: debiased, errors, fraction, vectors, or all.'
      pbcor:
        dtype: bool
        info: 'Divide the restored images, the maps and the export by the primary beam: pb, or else tclean''s
          own, a MIRIAD mosaic''s or the telescope''s. A mosaic from vis always is.'
        policies:
          key_value: false
          explicit_false: --no-pbcor
      beam_model:
        dtype: str
        info: 'The primary beam of pbcor and of mosaics: auto for the telescope that the input names;
          MeerKAT, VLA, ATCA, ALMA, ACA, GMRT, WSRT, ASKAP or VLBI; or GAUS(FWHM in arcsec). Default:
          auto.'
      leakage:
        dtype: Union[str, int, List[str], List[int]]
        info: 'Take out the off-axis leakage of I into P: none; fit, from the field''s own sources; or
          its part of I, as two images Q,U or one with both. It adds I to stokes. Default: none.'
      catalogue:
        dtype: bool
        info: Write a table of the sources (RMTable), and their spectra (PolSpectra).
        policies:
          key_value: false
          explicit_false: --no-catalogue
      apertures:
        dtype: str
        info: Write the same sums for each region of this CRTF or DS9 file or string.
      full:
        dtype: bool
        info: 'All that the input allows: Stokes I, pbcor, leakage=fit, maps=all, catalogue, report, and
          faraday for a cube. Your own options win.'
        policies:
          key_value: false
          explicit_false: --no-full
      total_intensity:
        dtype: URI
        info: 'A cleaned Stokes I image for the fraction, at the restoring beam. It is corrected for the
          primary beam only if the input is. Default: the run''s own, if stokes has I.'
      blank_nsigma:
        dtype: float
        info: "The maps have no angle, fraction or vector where the debiased |P| is below this many \u03C3\
          . Default: 3.0."
      vector_field:
        dtype: str
        info: "What the vectors show. The magnetic field is the electric one turned by 90\xB0. Default:\
          \ electric."
        choices:
        - electric
        - magnetic
      vector_channel:
        dtype: int
        info: 'The channel of a cube whose vectors are written, counted from 0. Default: the one with
          the highest signal to noise.'
      frequencies:
        dtype: URI
        info: 'A text file with the frequency of each of the input''s channels, in Hz. Default: from the
          header.'
      rmtools:
        dtype: bool
        info: 'Also write what RM-Tools reads: Q and U FITS cubes at one beam, frequencies and noise.'
        policies:
          key_value: false
          explicit_false: --no-rmtools
      faraday_cube:
        dtype: bool
        info: With faraday, also write the restored complex Faraday cube, as RM-Tools does.
        policies:
          key_value: false
          explicit_false: --no-faraday-cube
      overwrite:
        dtype: bool
        info: Replace the products of an earlier run. Nothing else is replaced.
        policies:
          key_value: false
          explicit_false: --no-overwrite
      resume:
        dtype: bool
        info: Go on from an interrupted run, and redo only unfinished planes.
        policies:
          key_value: false
          explicit_false: --no-resume
      quiet:
        dtype: bool
        info: Say nothing but warnings and errors.
        policies:
          key_value: false
          explicit_false: --no-quiet
      workers:
        dtype: int
        info: 'Local Dask worker processes, which share the planes. 1 starts no cluster. Default: one
          per allowed core for a large cube of separate channels, else 1.'
      scheduler:
        dtype: str
        info: The address of a running Dask scheduler, such as tcp://node1:8786, or its scheduler file.
      memory_limit:
        dtype: float
        info: 'The memory that the run may use. A run that needs more is refused before it starts. In
          GiB. Default: what the machine, container and batch job allow.'
      report:
        dtype: bool
        info: Also write OUT.report.html.
        policies:
          key_value: false
          explicit_false: --no-report
      vis:
        dtype: Union[URI, List[URI]]
        info: One or more calibrated measurement sets or UVFITS files, to be imaged with major cycles.
      major_cycles:
        dtype: int
        info: 'The most major cycles. A run takes only as many as the data need. Default: 20.'
      outliers:
        dtype: bool
        info: 'If the residual shows the need, find bright sources beyond the image''s edge and take them
          out of the visibilities. Default: True.'
        policies:
          key_value: false
          explicit_false: --no-outliers
      save_model:
        dtype: bool
        info: Write the model's visibilities to MODEL_DATA, for self-calibration.
        policies:
          key_value: false
          explicit_false: --no-save-model
      config:
        dtype: File
        info: A TOML or YAML file of settings. Inputs win.
      strict:
        dtype: bool
        info: Fail the step if any plane diverged, stalled or could not be cleaned. Otherwise it fails
          only if all did.
        policies:
          key_value: false
    outputs:
      summary:
        dtype: File
        implicit: '{current.out}.summary.json'
        must_exist: true
        info: The summary, which is written last.
        policies:
          skip: true
      model:
        dtype: URI
        must_exist: true
        required: false
        info: The model, of an input with a Stokes axis.
        policies:
          skip: true
      residual:
        dtype: URI
        must_exist: true
        required: false
        info: The residual, of an input with a Stokes axis.
        policies:
          skip: true
      restored:
        dtype: URI
        must_exist: true
        required: false
        info: The restored image, of an input with a Stokes axis.
        policies:
          skip: true
      uncorrected:
        dtype: URI
        must_exist: true
        required: false
        info: The restored image before pbcor, of an input with a Stokes axis.
        policies:
          skip: true
      q_model:
        dtype: URI
        must_exist: true
        required: false
        info: The Q model, of separate inputs.
        policies:
          skip: true
      q_residual:
        dtype: URI
        must_exist: true
        required: false
        info: The Q residual, of separate inputs.
        policies:
          skip: true
      q_restored:
        dtype: URI
        must_exist: true
        required: false
        info: The Q restored image, of separate inputs.
        policies:
          skip: true
      q_uncorrected:
        dtype: URI
        must_exist: true
        required: false
        info: The Q restored image before pbcor, of separate inputs.
        policies:
          skip: true
      u_model:
        dtype: URI
        must_exist: true
        required: false
        info: The U model, of separate inputs.
        policies:
          skip: true
      u_residual:
        dtype: URI
        must_exist: true
        required: false
        info: The U residual, of separate inputs.
        policies:
          skip: true
      u_restored:
        dtype: URI
        must_exist: true
        required: false
        info: The U restored image, of separate inputs.
        policies:
          skip: true
      u_uncorrected:
        dtype: URI
        must_exist: true
        required: false
        info: The U restored image before pbcor, of separate inputs.
        policies:
          skip: true
      i_model:
        dtype: URI
        must_exist: true
        required: false
        info: The I model, of separate inputs.
        policies:
          skip: true
      i_residual:
        dtype: URI
        must_exist: true
        required: false
        info: The I residual, of separate inputs.
        policies:
          skip: true
      i_restored:
        dtype: URI
        must_exist: true
        required: false
        info: The I restored image, of separate inputs.
        policies:
          skip: true
      i_uncorrected:
        dtype: URI
        must_exist: true
        required: false
        info: The I restored image before pbcor, of separate inputs.
        policies:
          skip: true
      v_model:
        dtype: URI
        must_exist: true
        required: false
        info: The V model, of separate inputs.
        policies:
          skip: true
      v_residual:
        dtype: URI
        must_exist: true
        required: false
        info: The V residual, of separate inputs.
        policies:
          skip: true
      v_restored:
        dtype: URI
        must_exist: true
        required: false
        info: The V restored image, of separate inputs.
        policies:
          skip: true
      v_uncorrected:
        dtype: URI
        must_exist: true
        required: false
        info: The V restored image before pbcor, of separate inputs.
        policies:
          skip: true
      dirty:
        dtype: URI
        must_exist: true
        required: false
        info: The dirty image, from visibilities.
        policies:
          skip: true
      dirty_beam:
        dtype: URI
        must_exist: true
        required: false
        info: The PSF, from visibilities.
        policies:
          skip: true
      searched:
        dtype: URI
        must_exist: true
        required: false
        info: The mask of the region searched.
        policies:
          skip: true
      poli:
        dtype: URI
        must_exist: true
        required: false
        info: The restored |P|.
        policies:
          skip: true
      pola:
        dtype: URI
        must_exist: true
        required: false
        info: The restored polarisation angle, in degrees.
        policies:
          skip: true
      poli_debiased:
        dtype: URI
        must_exist: true
        required: false
        info: The restored |P| without its noise bias.
        policies:
          skip: true
      sigma:
        dtype: URI
        must_exist: true
        required: false
        info: "\u03C3(x,y) of the restored Q and U."
        policies:
          skip: true
      pola_blanked:
        dtype: URI
        must_exist: true
        required: false
        info: The angle where it is significant, in degrees.
        policies:
          skip: true
      pola_error:
        dtype: URI
        must_exist: true
        required: false
        info: The angle's error, in degrees.
        policies:
          skip: true
      polf:
        dtype: URI
        must_exist: true
        required: false
        info: The fractional polarisation.
        policies:
          skip: true
      polf_error:
        dtype: URI
        must_exist: true
        required: false
        info: The fraction's error.
        policies:
          skip: true
      vectors:
        dtype: URI
        must_exist: true
        required: false
        info: The vectors, as a DS9 region file.
        policies:
          skip: true
      rm:
        dtype: URI
        must_exist: true
        required: false
        info: "The rotation measure, in rad/m\xB2."
        policies:
          skip: true
      rm_error:
        dtype: URI
        must_exist: true
        required: false
        info: The rotation measure's error.
        policies:
          skip: true
      rm_peak:
        dtype: URI
        must_exist: true
        required: false
        info: The debiased peak of the Faraday spectrum.
        policies:
          skip: true
      rm_angle:
        dtype: URI
        must_exist: true
        required: false
        info: The angle without Faraday rotation, in degrees.
        policies:
          skip: true
      rm_angle_error:
        dtype: URI
        must_exist: true
        required: false
        info: That angle's error.
        policies:
          skip: true
      rm_fraction:
        dtype: URI
        must_exist: true
        required: false
        info: The band's fractional polarisation.
        policies:
          skip: true
      rm_fraction_error:
        dtype: URI
        must_exist: true
        required: false
        info: That fraction's error.
        policies:
          skip: true
      rm_dispersion:
        dtype: URI
        must_exist: true
        required: false
        info: "The depolarisation, as Burn's \u03C3_RM in rad/m\xB2."
        policies:
          skip: true
      rm_dispersion_error:
        dtype: URI
        must_exist: true
        required: false
        info: That dispersion's error.
        policies:
          skip: true
      rm_vectors:
        dtype: URI
        must_exist: true
        required: false
        info: The derotated vectors, as a DS9 region file.
        policies:
          skip: true
      primary_beam:
        dtype: URI
        must_exist: true
        required: false
        info: The model of the primary beam.
        policies:
          skip: true
      leakage_pattern:
        dtype: URI
        must_exist: true
        required: false
        info: The leakage that was taken out, in parts of Stokes I.
        policies:
          skip: true
      leakage_flag:
        dtype: URI
        must_exist: true
        required: false
        info: Where leakage could explain a detection.
        policies:
          skip: true
      sources:
        dtype: URI
        must_exist: true
        required: false
        info: The catalogue, as an RMTable.
        policies:
          skip: true
      spectra:
        dtype: URI
        must_exist: true
        required: false
        info: Its sources' spectra, as PolSpectra.
        policies:
          skip: true
      aperture_sums:
        dtype: URI
        must_exist: true
        required: false
        info: The sums in the apertures.
        policies:
          skip: true
      rmsf:
        dtype: URI
        must_exist: true
        required: false
        info: The RMSF, as text.
        policies:
          skip: true
      components:
        dtype: URI
        must_exist: true
        required: false
        info: The table of Faraday components.
        policies:
          skip: true
      total:
        dtype: URI
        must_exist: true
        required: false
        info: The restored Stokes I at the reference frequency.
        policies:
          skip: true
      alpha:
        dtype: URI
        must_exist: true
        required: false
        info: Its spectral index.
        policies:
          skip: true
      alpha_error:
        dtype: URI
        must_exist: true
        required: false
        info: That index's error.
        policies:
          skip: true
      components_i:
        dtype: URI
        must_exist: true
        required: false
        info: The table of Stokes I's components.
        policies:
          skip: true
      components_v:
        dtype: URI
        must_exist: true
        required: false
        info: The table of Stokes V's components.
        policies:
          skip: true
      fdf_real:
        dtype: URI
        must_exist: true
        required: false
        info: The real part of the restored Faraday cube.
        policies:
          skip: true
      fdf_imag:
        dtype: URI
        must_exist: true
        required: false
        info: Its imaginary part.
        policies:
          skip: true
      fdf_abs:
        dtype: URI
        must_exist: true
        required: false
        info: Its amplitude.
        policies:
          skip: true
      rmtools_q:
        dtype: URI
        must_exist: true
        required: false
        info: The Q cube for RM-Tools.
        policies:
          skip: true
      rmtools_u:
        dtype: URI
        must_exist: true
        required: false
        info: The U cube for RM-Tools.
        policies:
          skip: true
      rmtools_frequencies:
        dtype: URI
        must_exist: true
        required: false
        info: The frequencies for RM-Tools.
        policies:
          skip: true
      rmtools_noise:
        dtype: URI
        must_exist: true
        required: false
        info: The noise per channel for RM-Tools.
        policies:
          skip: true
      report_page:
        dtype: URI
        must_exist: true
        required: false
        info: The HTML report.
        policies:
          skip: true
      troubled:
        dtype: int
        required: false
        info: How many planes diverged, stalled or could not be cleaned.
        policies:
          skip: true
