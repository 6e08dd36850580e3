name: uci130
version: 1
description: 28 hours of UCI, from the first 300 s of 2,542 records. See docs/results.md

db: uci
curation_version: 2
records: records.txt
recipe: first-300-s.yaml
max_windows: 120

protocols: [subject, calibrated]
budget: quick
models: [all]

# These are the sides that `bpbench split` deals for these records. The design of our own two models
# was chosen on the training and validation subjects, so any other test subjects would flatter them.
split:
  train: [Part_1, Part_2, Part_4] # less the records below
  validation: [
    Part_1/85, Part_1/184, Part_1/185, Part_1/186, Part_1/187, Part_1/188, Part_1/189, Part_1/190,
    Part_1/616, Part_1/617, Part_1/618, Part_1/619, Part_1/620, Part_1/621, Part_1/622, Part_1/626,
    Part_1/714, Part_1/715, Part_1/716, Part_1/717, Part_1/718, Part_1/719, Part_1/720, Part_1/721,
    Part_1/722, Part_1/723, Part_1/724, Part_1/725, Part_1/727, Part_1/728, Part_1/729, Part_1/730,
    Part_1/731, Part_1/732, Part_1/733, Part_1/734, Part_1/735, Part_1/736, Part_1/737, Part_1/738,
    Part_1/742, Part_1/743, Part_1/744, Part_1/745, Part_1/746, Part_1/747, Part_1/748, Part_1/749,
    Part_1/750, Part_1/751, Part_1/752, Part_1/753, Part_1/754, Part_1/755, Part_1/756, Part_1/757,
    Part_1/758, Part_1/759, Part_1/760, Part_1/761, Part_1/762, Part_1/763, Part_1/764, Part_1/765,
    Part_1/766, Part_1/767, Part_1/768, Part_1/769, Part_1/770, Part_1/771, Part_1/772, Part_1/773,
    Part_1/774, Part_1/775, Part_1/776, Part_1/777, Part_1/778, Part_1/779, Part_1/780, Part_1/781,
    Part_1/782, Part_1/783, Part_1/784, Part_1/785, Part_1/786, Part_1/787, Part_1/788, Part_1/789,
    Part_1/790, Part_1/791, Part_1/792, Part_1/793, Part_1/794, Part_1/795, Part_1/796, Part_1/797,
    Part_1/798, Part_1/799, Part_1/800, Part_1/801, Part_1/802, Part_1/803, Part_1/804, Part_1/805,
    Part_1/806, Part_1/807, Part_1/808, Part_1/809, Part_1/810, Part_1/811, Part_1/812, Part_1/813,
    Part_1/814, Part_1/815, Part_1/816, Part_1/817, Part_1/818, Part_1/819, Part_1/820, Part_1/821,
    Part_1/822, Part_1/823, Part_1/824, Part_1/825, Part_1/826, Part_1/827, Part_1/828, Part_1/829,
    Part_1/830, Part_1/831, Part_1/832, Part_1/833, Part_1/834, Part_1/835, Part_1/836, Part_1/837,
    Part_1/838, Part_1/839, Part_1/840, Part_1/841, Part_1/842, Part_1/843, Part_1/844, Part_1/845,
    Part_1/846, Part_1/847, Part_1/848, Part_1/849, Part_1/850, Part_1/851, Part_1/852, Part_1/853,
    Part_2/246, Part_2/247, Part_2/248, Part_2/249, Part_2/250, Part_2/368, Part_2/370, Part_2/371,
    Part_2/372, Part_2/373, Part_2/513, Part_2/514, Part_2/515, Part_2/516, Part_2/517, Part_2/518,
    Part_2/519, Part_2/520, Part_2/521, Part_2/522, Part_2/523, Part_2/524, Part_2/525, Part_2/526,
    Part_2/527, Part_2/528, Part_2/529, Part_2/573, Part_2/618, Part_2/619, Part_2/620, Part_2/674,
    Part_2/675, Part_2/676, Part_2/677, Part_2/678, Part_2/679, Part_2/796, Part_2/797, Part_2/798,
    Part_2/1918, Part_2/1919, Part_2/1920, Part_2/1922, Part_2/2208, Part_2/2209, Part_2/2210,
    Part_2/2212, Part_4/472, Part_4/473, Part_4/474, Part_4/475, Part_4/476, Part_4/477, Part_4/478,
    Part_4/479, Part_4/480, Part_4/481, Part_4/482, Part_4/483, Part_4/484, Part_4/485, Part_4/486,
    Part_4/487, Part_4/488, Part_4/489, Part_4/490, Part_4/491, Part_4/492, Part_4/493, Part_4/494,
    Part_4/495, Part_4/496, Part_4/497, Part_4/498, Part_4/499, Part_4/500, Part_4/501, Part_4/502,
    Part_4/503, Part_4/581, Part_4/582, Part_4/649, Part_4/650, Part_4/651, Part_4/654, Part_4/655,
    Part_4/691, Part_4/692, Part_4/696, Part_4/697, Part_4/698, Part_4/699, Part_4/700, Part_4/701,
    Part_4/702, Part_4/704, Part_4/780, Part_4/782, Part_4/783, Part_4/784, Part_4/785, Part_4/787,
    Part_4/795, Part_4/796, Part_4/797, Part_4/798, Part_4/799, Part_4/803, Part_4/1890,
    Part_4/1891, Part_4/1892, Part_4/1893, Part_4/1894, Part_4/1899, Part_4/2299, Part_4/2301,
    Part_4/2305, Part_4/2306, Part_4/2611, Part_4/2612, Part_4/2615, Part_4/2616, Part_4/2617,
    Part_4/2619,
  ]
  test: [
    Part_1/69, Part_1/72, Part_1/150, Part_1/151, Part_1/152, Part_1/157, Part_1/582, Part_1/585,
    Part_1/587, Part_1/588, Part_1/591, Part_1/592, Part_1/593, Part_1/594, Part_1/595, Part_1/596,
    Part_1/597, Part_1/598, Part_1/599, Part_1/600, Part_1/601, Part_1/602, Part_1/603, Part_1/604,
    Part_1/605, Part_1/606, Part_1/607, Part_1/642, Part_1/646, Part_1/647, Part_1/648, Part_1/660,
    Part_1/661, Part_1/662, Part_1/663, Part_1/664, Part_1/679, Part_1/680, Part_1/681, Part_1/682,
    Part_1/683, Part_1/684, Part_1/685, Part_1/739, Part_1/740, Part_1/741, Part_1/1028,
    Part_1/1042, Part_1/1043, Part_1/1044, Part_1/1045, Part_1/1046, Part_1/1047, Part_1/1048,
    Part_1/1049, Part_1/1050, Part_1/1051, Part_1/1052, Part_1/1053, Part_1/1054, Part_1/1055,
    Part_1/1069, Part_1/1070, Part_1/1071, Part_1/1072, Part_1/1073, Part_1/1074, Part_1/1075,
    Part_1/1076, Part_1/1077, Part_1/1078, Part_1/1079, Part_1/1080, Part_1/1081, Part_1/1082,
    Part_1/1083, Part_1/1084, Part_1/1085, Part_1/1086, Part_1/1087, Part_1/1088, Part_1/1126,
    Part_1/1129, Part_1/1314, Part_1/2217, Part_1/2218, Part_1/2219, Part_1/2220, Part_1/2221,
    Part_1/2222, Part_1/2400, Part_1/2403, Part_1/2404, Part_2/212, Part_2/233, Part_2/234,
    Part_2/235, Part_2/257, Part_2/259, Part_2/260, Part_2/261, Part_2/262, Part_2/263, Part_2/264,
    Part_2/265, Part_2/266, Part_2/268, Part_2/269, Part_2/271, Part_2/272, Part_2/273, Part_2/274,
    Part_2/291, Part_2/292, Part_2/321, Part_2/322, Part_2/323, Part_2/324, Part_2/325, Part_2/326,
    Part_2/327, Part_2/328, Part_2/329, Part_2/375, Part_2/398, Part_2/399, Part_2/476, Part_2/477,
    Part_2/478, Part_2/479, Part_2/480, Part_2/481, Part_2/482, Part_2/501, Part_2/502, Part_2/535,
    Part_2/617, Part_2/622, Part_2/623, Part_2/624, Part_2/625, Part_2/626, Part_2/627, Part_2/628,
    Part_2/629, Part_2/630, Part_2/631, Part_2/632, Part_2/633, Part_2/634, Part_2/635, Part_2/636,
    Part_2/637, Part_2/638, Part_2/639, Part_2/640, Part_2/641, Part_2/642, Part_2/643, Part_2/644,
    Part_2/645, Part_2/646, Part_2/647, Part_2/718, Part_2/720, Part_2/721, Part_2/722, Part_2/723,
    Part_2/724, Part_2/725, Part_2/726, Part_2/727, Part_2/729, Part_2/731, Part_2/733, Part_2/738,
    Part_2/825, Part_2/826, Part_2/827, Part_2/828, Part_2/855, Part_2/856, Part_2/1766,
    Part_2/1767, Part_2/1768, Part_2/1769, Part_2/1770, Part_2/1771, Part_4/398, Part_4/399,
    Part_4/404, Part_4/405, Part_4/406, Part_4/407, Part_4/408, Part_4/409, Part_4/410, Part_4/411,
    Part_4/412, Part_4/413, Part_4/414, Part_4/466, Part_4/467, Part_4/468, Part_4/469, Part_4/470,
    Part_4/471, Part_4/571, Part_4/572, Part_4/573, Part_4/574, Part_4/636, Part_4/637, Part_4/638,
    Part_4/639, Part_4/661, Part_4/663, Part_4/664, Part_4/665, Part_4/681, Part_4/743, Part_4/744,
    Part_4/745, Part_4/746, Part_4/747, Part_4/750, Part_4/752, Part_4/853, Part_4/854, Part_4/855,
    Part_4/856, Part_4/857, Part_4/866, Part_4/867, Part_4/868, Part_4/869, Part_4/870, Part_4/871,
    Part_4/872, Part_4/873, Part_4/874, Part_4/875, Part_4/876, Part_4/877, Part_4/878, Part_4/879,
    Part_4/880, Part_4/881, Part_4/885, Part_4/886, Part_4/887, Part_4/888, Part_4/889, Part_4/890,
    Part_4/891, Part_4/892, Part_4/893, Part_4/894, Part_4/895, Part_4/898, Part_4/899, Part_4/900,
    Part_4/901, Part_4/902, Part_4/903, Part_4/904, Part_4/905, Part_4/906, Part_4/907, Part_4/908,
    Part_4/1509, Part_4/1510, Part_4/1513, Part_4/1514, Part_4/1515, Part_4/1521, Part_4/2125,
    Part_4/2128, Part_4/2134, Part_4/2528, Part_4/2531, Part_4/2536, Part_4/2537, Part_4/2540,
    Part_4/2541,
  ]
